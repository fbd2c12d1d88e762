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


def contents(tree):
    return {path: path.read_bytes() for path in tree.rglob("*") if path.is_file()}
