"""A tiny tree that builds in a second, and whose build misses the kinds of change that PX4's does.

Its program prints one value for each trap, and `EDITS` can set any of them.
"""

import json
import shutil

from checkout import DIALECT, LIBRARY, MAVLINK, git, make_buildable

_CMAKE = r"""cmake_minimum_required(VERSION 3.18)
project(px4 CXX)
set(S ${CMAKE_SOURCE_DIR})
set(B ${CMAKE_BINARY_DIR})
set(OPTION 0 CACHE STRING "kept from the first configure")
file(STRINGS Kconfig KCONFIG)
file(STRINGS src/settings.hpp SETTING REGEX "^//")
string(REGEX MATCH "[0-9]+" SETTING ${SETTING})
if(NOT EXISTS ${S}/src/made.hpp)
  file(WRITE ${S}/src/made.hpp "#define MADE ${KCONFIG}\n")
endif()
file(GLOB found src/found/*.cpp)
file(COPY ROMFS/ DESTINATION ${B}/etc)
file(COPY parameters.json DESTINATION ${B})
add_custom_command(OUTPUT generated.hpp COMMAND sh ${S}/Tools/generate.sh ${S} > generated.hpp)
add_custom_command(OUTPUT version.hpp DEPENDS ${S}/.git/HEAD VERBATIM
  COMMAND git -C ${S} log "--format=#define COMMIT \"%H\"" > version.hpp)
add_executable(px4 src/main.cpp src/other.cpp src/version.cpp ${found} generated.hpp version.hpp)
target_include_directories(px4 PRIVATE src/first src/include ${B})
target_compile_definitions(px4 PRIVATE OPTION=${OPTION} KCONFIG=${KCONFIG} SETTING=${SETTING})
set_target_properties(px4 PROPERTIES RUNTIME_OUTPUT_DIRECTORY bin)
"""
_GENERATOR = f"""echo "#define TOOL 0"
echo "#define XML $(sed -n 's/.*<version>\\([0-9]*\\).*/\\1/p' $1/{MAVLINK}/{DIALECT})"
echo "#define PARAMETER $(sed -n 's/.*PARAM_DEFINE(\\([0-9]*\\)).*/\\1/p' $1/src/include/*.h)"
"""
_MAIN = """#include "made.hpp"
#include "settings.hpp"
#include <generated.hpp>
#include <header.hpp>
#include <linked.hpp>
#include <tuning.h>
#if __has_include(<optional.hpp>)
#include <optional.hpp>
#else
#define OPTIONAL 0
#endif
extern "C" int printf(const char *, ...);
extern int other;
extern const char *commit;
int main() {
  int all[] = {OPTION, KCONFIG, SETTING, MADE, TOOL, XML, PARAMETER, HEADER, LINKED, OPTIONAL};
  for (int value : all) { printf("%d ", value); }
  printf("%d %s", other, commit);
}
"""
_FILES = {
    "CMakeLists.txt": _CMAKE,
    "Kconfig": "0\n",
    "Tools/generate.sh": _GENERATOR,
    "ROMFS/init.d-posix/rcS": "0\n",
    "parameters.json": json.dumps(
        {"parameters": [{"name": "CBF_ENABLED", "type": "Int32", "default": 0}]}
    ),
    "src/main.cpp": _MAIN,
    "src/other.cpp": "int other = 0;\n",
    "src/version.cpp": "#include <version.hpp>\nconst char *commit = COMMIT;\n",
    "src/settings.hpp": "// 0\n",
    "src/include/header.hpp": "#define HEADER 0\n",
    "src/include/tuning.h": "// PARAM_DEFINE(0)\n",
    "../outside.hpp": "#define LINKED 0\n",
}


def _writes(name, text):
    def edit(tree, number):
        (tree / name).parent.mkdir(parents=True, exist_ok=True)
        (tree / name).write_text(text.replace("@", str(number)))

    return edit


def _dialect(tree, number):
    path = tree / MAVLINK / DIALECT
    path.write_text(
        f"<mavlink><version>{number}<"
        + path.read_text().partition("<version>")[2].partition("<")[2]
    )


def _removals(tree, _):
    for folder in ("src/found", "src/first", "ROMFS/extra"):
        shutil.rmtree(tree / folder, ignore_errors=True)


EDITS = {
    "code": _writes("src/other.cpp", "int other = @;\n"),
    "header": _writes("src/include/header.hpp", "#define HEADER @\n"),
    "option": _writes("CMakeLists.txt", _CMAKE.replace("OPTION 0", "OPTION @")),
    "kconfig": _writes("Kconfig", "@\n"),
    "header that CMake reads": _writes("src/settings.hpp", "// @\n"),
    "parameter": _writes("src/include/tuning.h", "// PARAM_DEFINE(@)\n"),
    "generator": _writes("Tools/generate.sh", _GENERATOR.replace("TOOL 0", "TOOL @")),
    "dialect": _dialect,
    "start-up script": _writes("ROMFS/init.d-posix/rcS", "@\n"),
    "new script": _writes("ROMFS/extra/rc", "@\n"),
    "new code": _writes("src/found/new.cpp", "int added = @;\n"),
    "header that hides another": _writes("src/first/header.hpp", "#define HEADER 9@\n"),
    "header that is asked for": _writes("src/first/optional.hpp", "#define OPTIONAL @\n"),
    "behind a link": _writes("../outside.hpp", "#define LINKED @\n"),
    "unused file": _writes(f"{LIBRARY}/notes.md", "@\n"),
    "removals": _removals,
}


def make_trap_tree(tree, messages):
    make_buildable(tree, f"<version>0</version>{messages}")
    for name, text in _FILES.items():
        _writes(name, text)(tree, 0)
    (tree / "src/include/linked.hpp").symlink_to(tree.parent / "outside.hpp")
    git(tree, "add", ".")
    git(tree, "commit", "-m", "traps")
    return tree
