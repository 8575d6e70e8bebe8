"""`python -m benchmarks.service`."""

from benchmarks.service import main

if __name__ == "__main__":
    main()
