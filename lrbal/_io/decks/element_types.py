"""The degrees of freedom that Abaqus's elements give their nodes: 1 to 3 move, 4 to 6 turn, and 11 is a temperature."""

import re
from typing import NamedTuple

_IN_PLANE = (1, 2, 6)
_ALL = (1, 2, 3, 4, 5, 6)
_VARIANTS = "[RHIMS]*"  # such as reduced integration. Some add nodes of their own, and the rows then do not fit.


class ElementType(NamedTuple):
    nodes: int  # a beam may list one more, which only orients it
    directions: tuple[int, ...]
    is_plane: bool = False
    adapts: bool = False  # whether it has fewer directions in a plane model
    fills: int = 0  # the dimensions of the body that it is a piece of; none for a shell, a beam or a spring

    def directions_in(self, is_plane: bool) -> tuple[int, ...]:
        return tuple(k for k in self.directions if k in _IN_PLANE or not (is_plane and self.adapts))


# A group in the pattern is the number of nodes.
_TYPES = {
    rf"(?:C3D|SC|CSS|COH3D|M3D|SFM3D|T3D)(\d+){_VARIANTS}": ElementType(0, (1, 2, 3)),
    rf"(?:CPS|CPE|CAX|T2D|COH2D|COHAX)(\d+){_VARIANTS}": ElementType(0, (1, 2), True),
    rf"C3D(4|6|8){_VARIANTS}T": ElementType(0, (1, 2, 3, 11)),
    rf"(?:CPS|CPE|CAX)(3|4){_VARIANTS}T": ElementType(0, (1, 2, 11), True),
    rf"CGAX(\d+){_VARIANTS}": ElementType(0, (1, 2, 5), True),
    r"(?:S|STRI)(3|4|8)R?S?W?": ElementType(0, _ALL),
    r"(?:B31|B33|PIPE31|FRAME3D)[HR]?": ElementType(2, _ALL),
    r"(?:B32|PIPE32)[HR]?": ElementType(3, _ALL),
    r"B31OSH?": ElementType(2, (*_ALL, 7)),
    r"B32OSH?": ElementType(3, (*_ALL, 7)),
    r"(?:B21|B23|PIPE21|FRAME2D|SAX1)H?": ElementType(2, _IN_PLANE, True),
    r"(?:B22|PIPE22|SAX2)H?": ElementType(3, _IN_PLANE, True),
    r"MAX1": ElementType(2, (1, 2), True),
    r"MAX2": ElementType(3, (1, 2), True),
    r"DCC?(?:[123]D|AX)(\d+)D?": ElementType(0, (11,)),
    r"AC(?:[123]D|AX)(\d+)R?": ElementType(0, (8,)),
    r"HEATCAP": ElementType(1, (11,)),
    r"MASS": ElementType(1, (1, 2, 3), adapts=True),
    r"ROTARYI": ElementType(1, (4, 5, 6), adapts=True),
    r"SPRINGA|DASHPOTA": ElementType(2, (1, 2, 3), adapts=True),
    r"(?:SPRING|DASHPOT)([12])": ElementType(0, ()),  # they act on what their nodes have, or the rows do not fit
}
_FILLING = {3: r"[AD]?CC?3D|SC|CSS|COH3D", 2: r"CP[SE]|CG?AX|COH2D|COHAX|[AD]CC?(2D|AX)"}


def element_type(name: str) -> ElementType | None:
    """None if its nodes' directions are not known, or depend on more than its name."""
    for pattern, kind in _TYPES.items():
        if found := re.fullmatch(pattern, name.upper()):
            fills = next((count for count, start in _FILLING.items() if re.match(start, name.upper())), 0)
            return kind._replace(nodes=int(found[1]) if found.groups() else kind.nodes, fills=fills)
    return None
