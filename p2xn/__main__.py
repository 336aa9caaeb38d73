"""``python -m p2xn``."""

from p2xn.cli import main

if __name__ == "__main__":
    main()
