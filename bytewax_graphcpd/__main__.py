"""`python -m bytewax_graphcpd` is the `graphcpd` command."""

from bytewax_graphcpd.cli import main

if __name__ == "__main__":
    main()
