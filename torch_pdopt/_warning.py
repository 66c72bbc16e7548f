"""The category of the library's warnings."""


class PdoptWarning(UserWarning):
    """Every warning of torch_pdopt has this category, so that it can be filtered.

    Example::

        warnings.simplefilter("error", pdopt.PdoptWarning)
    """
