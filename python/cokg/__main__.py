"""`python -m cokg`, for where the scripts are not on the path."""

from cokg._programs import cokg

if __name__ == "__main__":
    cokg()
