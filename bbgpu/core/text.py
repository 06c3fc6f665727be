"""Numbers as people read them."""


def number_text(value: complex, digits: int) -> str:
    """Format a number, leaving out an imaginary part that is zero."""
    return f"{value if value.imag else value.real:.{digits}g}"
