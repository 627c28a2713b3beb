"""From readings in any order to blocks of whole ticks, by event time. No I/O and no Bytewax."""
