"""The version, which the build reads and each checkpoint file records."""

__version__ = "0.7.0"


def too_new(what: object, found: int, readable: int, written_by: str | None = None) -> ValueError:
    """The error for a format from the future. Only files say which version wrote them."""
    remedy = f"upgrade to {written_by}, which wrote it" if written_by else "upgrade it"
    return ValueError(
        f"{what} has format {found}, but torch_pdopt {__version__} reads up to {readable}; {remedy}"
    )
