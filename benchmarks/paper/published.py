"""Tables 2 to 5 of Gao et al. (2021), doi:10.3389/fams.2021.673412, by problem and size."""

from typing import NamedTuple


class Row(NamedTuple):
    """Iterations with each solver, and MIL's speed-up over the dense ones. None is not given."""

    mil: int
    dnr: int | str
    diq: int | None
    over_dnr: float | None
    over_diq: float | None


ROSENBROCK = {
    8: Row(41, 41, None, 1.8, None),
    16: Row(61, 62, 51, 0.9, 0.8),
    32: Row(75, 75, 61, 1.0, 1.4),
    48: Row(72, 72, None, 2.3, None),
    64: Row(79, "fails", 75, None, 3.5),
    128: Row(73, "fails", 82, None, 7.9),
    256: Row(78, "fails", 87, None, 13.9),
    512: Row(90, "fails", 84, None, 39.2),
    1024: Row(94, "fails", 98, None, 90.9),
}
SPHERE = {
    16: Row(56, 39, 39, 0.6, 1.0),
    32: Row(67, 66, 66, 1.1, 0.9),
    64: Row(86, 92, 92, 2.8, 2.1),
    128: Row(135, 128, 128, 11.6, 5.1),
    256: Row(185, 188, 188, 39.1, 18.3),
    512: Row(256, 265, 265, 32.9, 19.7),
    1024: Row(371, 383, 383, 52.4, 21.1),
    2048: Row(534, 525, 525, 50.2, 27.4),
}

ROSENBROCK_ENDS = "f is about 1e-9 and ‖g‖ at most 3e-5, but DIQ stops at f = 4 for n = 512"
SPHERE_ENDS = "f is about 1e-64"
