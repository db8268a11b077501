"""`python -m testbed` is `ris-testbed`."""

from testbed.cli.main import main

if __name__ == "__main__":
    main()
