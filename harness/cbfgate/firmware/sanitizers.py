"""How the sanitizer build is compiled, with AddressSanitizer and UBSan."""

import re

from cbfgate.firmware.staging import Files, Staged

# All of PX4 is instrumented, since a fork may have changed any file. ASan sees what the last three
# checks would, once it does harm. A finding does not end PX4, as it may be one of stock PX4's.
COMPILER_FLAGS = (
    "-O1 -g1 -fno-omit-frame-pointer -fsanitize=address,undefined,bounds-strict,float-cast-overflow"
    " -fsanitize-recover=address -fno-sanitize=vptr,null,pointer-overflow,object-size"
)
# Linked in, the sanitizers stand in front of our scheduler, and so take its threads for real ones.
# At a random address, the program may land on ASan's heap.
LINKER_FLAGS = "-fsanitize=address,undefined -static-libasan -static-libubsan -no-pie"
_ARRAY = "src/include/containers/Array.hpp"


def with_exact_bounds(staged: Staged) -> Files:
    """The files, with px4::Array indexed as N rows of one, so that UBSan sees an index of N. UBSan
    allows a reference just past an array's end, and ASan sees no overflow within an object."""
    if (header := staged.read(_ARRAY)) is None:
        return staged.files
    as_rows = rb"return (*(T (*)[sizeof _items / sizeof(T)][1])&_items)[\1][0];"
    return staged.files | {_ARRAY: re.sub(rb"return _items\[(\w+)\];", as_rows, header)}
