"""What an ELF file for a Cortex-M holds: its memory, its symbols and its messages' layouts."""

import bisect
import hashlib
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from elftools.common.exceptions import DWARFError, ELFError
from elftools.elf.elffile import ELFFile

from cbfgate.base.errors import InputError
from cbfgate.base.files import read_bytes

_NUMPY_KINDS = {2: "u", 4: "f", 5: "i", 6: "i", 7: "u", 8: "u"}  # by DWARF's encoding


class Segment(NamedTuple):
    address: int
    size: int
    content: bytes  # zeros follow it
    is_writable: bool


class Elf:
    def __init__(self, path: Path) -> None:
        self.path = path
        content = read_bytes(path)
        self.sha256 = hashlib.sha256(content).hexdigest()
        try:
            self._file: Any = ELFFile(io.BytesIO(content))
            if self._file["e_machine"] != "EM_ARM":
                raise InputError(f"{path} is for {self._file.get_machine_arch()}, not a Cortex-M")
            self.segments = [
                Segment(s["p_vaddr"], s["p_memsz"], s.data(), _is_ram(s))
                for s in self._file.iter_segments("PT_LOAD")
            ]
            table = self._file.get_section_by_name(".symtab")
            symbols = [s for s in table.iter_symbols() if s.name[:1] not in "$"] if table else []
        except ELFError as error:
            raise InputError(
                f"{path} is not a whole ELF file ({error}); name the .elf beside the .px4"
            ) from None
        if not symbols:
            raise InputError(f"{path} has been stripped; name the ELF as PX4's build leaves it")
        self.symbols: dict[str, int] = {s.name: s["st_value"] for s in symbols}
        functions = [s for s in symbols if s["st_info"]["type"] == "STT_FUNC"]
        self.symbols |= {s.name: s["st_value"] & ~1 for s in functions}  # less the Thumb bit
        self._functions = sorted((s["st_value"] & ~1, s["st_size"], s.name) for s in functions)
        self._found: dict[str, set[int]] = {}

    @property
    def flash_bytes(self) -> int:
        return sum(len(segment.content) for segment in self.segments)

    def holds(self, text: bytes) -> bool:
        return any(text in segment.content for segment in self.segments)

    def find(self, pattern: str) -> list[int]:
        """The addresses of the functions whose mangled name matches."""
        if pattern not in self._found:
            matches = re.compile(pattern).fullmatch
            self._found[pattern] = {start for start, _, name in self._functions if matches(name)}
        return sorted(self._found[pattern])

    def function_at(self, address: int) -> tuple[int, int, str]:
        """The start, size and name of the function that holds the address."""
        index = bisect.bisect_left(self._functions, (address + 1,)) - 1
        start, size, name = self._functions[max(index, 0)]
        return start, size, plain_name(name)

    def structs(self, folder: str, names: set[str]) -> dict[str, np.dtype[Any]]:
        """The named structs' layouts, from the debug data of the sources in that folder."""
        found: dict[str, np.dtype[Any]] = {}
        try:
            for entry in self._declarations(folder):
                is_struct = entry.tag == "DW_TAG_structure_type" and entry.has_children
                if is_struct and _name(entry) in names - found.keys():
                    found[_name(entry)] = _as_dtype(entry)
                    if len(found) == len(names):
                        break
        except (ELFError, DWARFError) as error:
            raise InputError(f"the debug data of {self.path} cannot be read: {error}") from None
        return found

    def _declarations(self, folder: str) -> Iterator[Any]:
        if self._file.get_section_by_name(".debug_info"):
            for unit in self._file.get_dwarf_info(relocate_dwarf_sections=False).iter_CUs():
                if folder in _name(unit.get_top_DIE()):
                    yield from unit.get_top_DIE().iter_children()


def plain_name(symbol: str) -> str:
    """Class::method, without the arguments, from a mangled name."""
    mangled = re.match(r"_Z(?:Thn\d+_)?Z?L?(N?)K?(?=\d)", symbol)
    if not mangled:
        return symbol
    parts: list[str] = []
    rest = symbol[mangled.end() :]
    while (length := re.match(r"L?(\d+)", rest)) and (mangled[1] or not parts):
        end = length.end() + int(length[1])
        parts.append(rest[length.end() : end])
        rest = rest[end:]
    if mangled[1] and re.match(r"[CD]\d", rest):
        parts.append(f"~{parts[-1]}" if rest.startswith("D") else parts[-1])
    return "::".join(part for part in parts if not part.startswith("_GLOBAL__N"))


def _is_ram(segment: Any) -> bool:
    """Whether the segment lies in RAM. Its flags do not tell, since PX4 marks flash as writable."""
    return bool(
        segment["p_vaddr"] != segment["p_paddr"] or segment["p_filesz"] < segment["p_memsz"]
    )


def _name(entry: Any) -> str:
    name = entry.attributes.get("DW_AT_name")
    return str(name.value.decode(errors="replace")) if name else ""


def _as_dtype(entry: Any) -> np.dtype[Any]:
    def number(of: Any, attribute: str) -> int:
        return int(of.attributes[f"DW_AT_{attribute}"].value)

    if entry.tag == "DW_TAG_base_type":
        return np.dtype(f"<{_NUMPY_KINDS[number(entry, 'encoding')]}{number(entry, 'byte_size')}")
    if entry.tag == "DW_TAG_structure_type":
        members = [m for m in entry.iter_children() if "DW_AT_data_member_location" in m.attributes]
        layout: Any = {
            "names": [_name(member) for member in members],
            "formats": [_as_dtype(member) for member in members],
            "offsets": [number(member, "data_member_location") for member in members],
            "itemsize": number(entry, "byte_size"),
        }
        struct: np.dtype[Any] = np.dtype(layout)
        return struct
    inner = _as_dtype(entry.get_DIE_from_attribute("DW_AT_type"))
    if entry.tag == "DW_TAG_array_type":
        return np.dtype((inner, tuple(number(r, "upper_bound") + 1 for r in entry.iter_children())))
    return inner
