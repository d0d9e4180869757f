"""Choices by size."""


def forms_whitening(rows: int, rank: int, vectors: int) -> bool:
    """Whether so many vectors repay forming the whitening by features of this rank as a matrix."""
    return 3 * rank > rows and vectors > 2 * rows


def sampled(rows: int) -> tuple[int, int]:
    """How many columns the sampler holds at least, and at most. The others have been screened."""
    room = max(2**26 // rows, 64)
    return min(512, room), min(2048, room)


def holds_part(rows: int, rank: int) -> bool:
    """Whether a dense random part of this rank is weighed within minutes and a few gigabytes."""
    return rank <= 100 or (rank <= 5000 and rows * rank <= 2**26)
