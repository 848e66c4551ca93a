from dataclasses import dataclass
@dataclass
class LQG:
    Q: object=1.
    R: object=1.
    W: object=1.
    V: object=1.
