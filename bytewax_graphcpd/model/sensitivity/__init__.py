"""How small a fault a model finds, as measured by planting faults in a recording."""
