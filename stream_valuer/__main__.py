"""`python -m stream_valuer`."""

from stream_valuer.cli import main

main()
