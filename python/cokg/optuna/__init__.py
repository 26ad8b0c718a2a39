"""cokg as a sampler for Optuna 5 and later."""

try:
    from cokg.optuna._sampler import Sampler
except ModuleNotFoundError as error:
    if error.name != "optuna":
        raise
    raise ImportError("cokg.optuna needs Optuna; install it with `pip install optuna`") from error

__all__ = ["Sampler"]
