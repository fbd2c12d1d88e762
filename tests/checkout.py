"""A tiny tree with the few lines of a fork that `cbfgate patch` looks for."""

import subprocess

MODULE = "src/modules/mc_pos_control"
LIBRARY = f"{MODULE}/PositionControl"
FILES = {
    "CMakeLists.txt": "project(px4)\n",
    ".gitignore": "build/\n",
    "msg/TofObstaclesChunk.msg": "uint64 timestamp\nuint8 ORB_QUEUE_LENGTH = 5\n",
    "src/modules/mavlink/mavlink_receiver.cpp": (
        "void handle() {\n\tmavlink_msg_tof_obstacles_chunk_decode(raw, &chunk);\n}\n"
    ),
    f"{MODULE}/CMakeLists.txt": "DEPENDS\n\tqpoases\n",
    f"{MODULE}/MulticopterPositionControl.cpp": (
        '#include "MulticopterPositionControl.hpp"\n'
        "void run() {\n\tloop.getCbf().setKappa(1);\n\tloop.getCbf().getDebug(report);\n}\n"
    ),
    f"{LIBRARY}/CBFSafetyFilter.hpp": "",
    f"{LIBRARY}/CMakeLists.txt": "library(\n\tCBFSafetyFilter.cpp\n)\n",
    f"{LIBRARY}/PositionControl.hpp": '#include "CBFSafetyFilter.hpp"\r\n// \xe9\r\n',
    f"{LIBRARY}/PositionControl.cpp": (
        '#include "PositionControl.hpp"\nvoid step() {\n\t_cbf.filter(a, v);\n}\n'
    ),
}


def git(tree, *arguments):
    who = ["-c", "user.name=test", "-c", "user.email=test@localhost"]
    command = ["git", "-C", tree, *who, *arguments]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()


def make_checkout(tree):
    for name, text in FILES.items():
        (tree / name).parent.mkdir(parents=True, exist_ok=True)
        (tree / name).write_bytes(text.encode("latin-1"))
    git(tree, "init", "-b", "cbf")
    git(tree, "add", ".")
    git(tree, "commit", "-m", "start")
    return tree


MAVLINK = "src/modules/mavlink/mavlink"
DIALECT = "message_definitions/v1.0/common.xml"
FILTER = """#include "CBFSafetyFilter.hpp"
#include <cstdio>
void CBFSafetyFilter::filter(float &a, float v) {
  const float most[] = {3.f, -3.f};
  if (v > 1 && a > 0) a = a - 2.5f * v;
  for (int i = 0; i < 2; ++i) { a = a > most[0] ? most[0] : a; }
  if (v > 100) {
    a = 0;
  }
}
int main() { float a = 1; CBFSafetyFilter().filter(a, 2); std::printf("%g", a); }
"""


def make_buildable(tree, dialect):
    """With a board file, a filter that compiles alone, and a MAVLink submodule."""
    library = tree.with_name(f"{tree.name}-mavlink")
    (library / DIALECT).parent.mkdir(parents=True)
    (library / DIALECT).write_text(f"<mavlink>{dialect}</mavlink>\n")
    git(library, "init")
    git(library, "add", ".")
    git(library, "commit", "-m", "start")
    make_checkout(tree)
    (tree / "boards/px4/sitl").mkdir(parents=True)
    options = ("MODULES_EKF2", "MODULES_FW_POS_CONTROL", "MODULES_UXRCE_DDS_CLIENT", "MODULES_MINE")
    (tree / "boards/px4/sitl/default.px4board").write_text(
        "".join(f"CONFIG_{o}=y\n" for o in options)
    )
    (tree / LIBRARY / "CBFSafetyFilter.hpp").write_text(
        "struct CBFSafetyFilter { void filter(float &, float); };\n"
    )
    (tree / LIBRARY / "CBFSafetyFilter.cpp").write_text(FILTER)
    git(tree, "-c", "protocol.file.allow=always", "submodule", "add", library, MAVLINK)
    git(
        tree,
        "update-index",
        "--add",
        "--cacheinfo",
        f"160000,{'1' * 40},platforms/nuttx/NuttX/nuttx",
    )
    (tree / "platforms/nuttx/NuttX/nuttx").mkdir(parents=True)
    git(tree, "add", ".")
    git(tree, "commit", "-m", "more")
    return tree


def contents(tree):
    return {path: path.read_bytes() for path in tree.rglob("*") if path.is_file()}
