"""Numbers as people read them."""


def number_text(value: complex, digits: int) -> str:
    """Without an imaginary part that is zero."""
    return f"{value if value.imag else value.real:.{digits}g}"
