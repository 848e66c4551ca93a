"""Redraw the pictures of the README, the tutorials and the gallery, by running what those pages show.

    LRBAL_EXTRAS=test-mpi scripts/with-petsc real python scripts/draw_pictures.py [NAME...]

With no name it draws them all, which takes several minutes, and needs DOLFINx, OpenFOAM and the benchmark systems
in LRBAL_DATA. A name is that of a tutorial or an example, or `readme`.
"""

import doctest
import os
import re
import shlex
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
DATA = Path(os.environ.get("LRBAL_DATA", ROOT.parent / "shared" / "data")).resolve()
TUTORIALS = {page.stem: page for page in sorted((DOCS / "tutorials").glob("*.md"))}

# Each example's arguments, and the picture that the gallery shows.
EXAMPLES = {
    "ginzburg_landau_figures": (["."], "ginzburg_landau_places.png"),
    "random_systems": (["."], "random_histogram.png"),
    "wake_probes": ([DATA / "wake/cylinder_wake_re60.mat", "."], "wake_probes.png"),
    "blowing_and_suction": (["."], "blowing_and_suction.png"),
    "pressure_taps": (["."], "pressure_taps.png"),
    "plate_sensors": ([DATA / "plate", "."], "summary.png"),
    "own_solver": (["."], "result/summary.png"),
    "openfoam_plume": ([DATA / "openfoam", "."], "result/summary.png"),
    "dolfinx_models": ([24, "."], "cavity/summary.png"),
    "convection_3d": ([40, "."], "summary.png"),
}


def python(*arguments: object) -> None:
    subprocess.run([sys.executable, *map(str, arguments)], check=True)


def follow(page: Path) -> None:
    """Run a page's Python session, and then its commands, as tests/test_docs.py does."""
    text, names = page.read_text(), {}
    for step in doctest.DocTestParser().get_examples("\n".join(re.findall(r"```pycon\n(.*?)```", text, re.S))):
        exec(step.source, names)
    for command in re.findall(r"^\$ lrbal (.*)", text, re.M):
        python("-m", "lrbal", *shlex.split(command))


def keep(picture: str, target: Path) -> None:
    """A palette of 256 colours makes the file a third of the size."""
    target.parent.mkdir(exist_ok=True)
    Image.open(picture).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1).save(target, optimize=True)
    print(f"{target.relative_to(ROOT)}: {target.stat().st_size // 1000} kB", flush=True)


def draw(name: str) -> None:
    if name == "readme":
        first_command = re.findall(r"^scripts/run (.*)", (ROOT / "README.md").read_text(), re.M)[0]
        python("-m", "lrbal", *shlex.split(first_command, comments=True))
        keep("result/summary.png", DOCS / "summary.png")
    elif name in TUTORIALS:
        follow(TUTORIALS[name])
        keep("result/summary.png", TUTORIALS[name].with_suffix(".png"))
    else:
        arguments, picture = EXAMPLES[name]
        python(ROOT / "examples" / f"{name}.py", *arguments)
        keep(picture, DOCS / "gallery" / f"{name}.png")


def main(names: list[str]) -> None:
    known = ["readme", *TUTORIALS, *EXAMPLES]
    if not set(names) <= set(known):
        sys.exit(f"{__doc__}\nThe names are: {' '.join(known)}")
    for name in names or known:
        with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
            draw(name)


if __name__ == "__main__":
    main(sys.argv[1:])
