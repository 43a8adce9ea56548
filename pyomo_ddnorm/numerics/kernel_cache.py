"""The kernels' cache on disk. Whatever is wrong with it costs a compilation, and nothing more."""

import enum
import hashlib
import inspect
import pickle
import re
import sys
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from numba.core import caching, serialize

_USES_NUMBA = re.compile(r"^(from|import) (numba|pyomo_ddnorm\.numerics\.jit)\b", re.MULTILINE)


class KernelCache(caching.FunctionCache):
    """Raises RuntimeError if there is no folder to write to."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        # numba watches only the kernel's own file, and would run stale code after a callee changed.
        stamp = source_stamp(function.__module__)
        self._cache_file = _CheckedFiles(self._cache_path, self._impl.filename_base, stamp)

    def is_filled(self) -> bool:
        """Whether the present source has been compiled for some types."""
        return bool(self._cache_file._load_index())

    def holds(self, dispatcher: Any, args: tuple[Any, ...]) -> bool:
        """Whether it has been compiled for the types of these arguments."""
        signature = tuple(dispatcher.typeof_pyval(arg) for arg in args)
        key = self._index_key(signature, dispatcher.targetctx.codegen())
        return key in self._cache_file._load_index()

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # unpickling a damaged file can raise anything
            return super().load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)


class _CheckedFiles(caching.IndexDataCacheFile):
    """Machine code is stored with a checksum, and with the source and types that it is for.

    numba writes the index first. If the disk is then full, it points to an older kernel's file.
    """

    def save(self, key: Any, data: Any) -> None:
        content = serialize.dumps((self._source_stamp, key, data))
        super().save(key, (hashlib.sha256(content).digest(), content))

    def load(self, key: Any) -> Any:
        checksum, content = super().load(key) or (None, b"")
        if checksum != hashlib.sha256(content).digest():
            return None
        stamp, stored_key, data = pickle.loads(content)
        return data if (stamp, stored_key) == (self._source_stamp, key) else None

    def _load_index(self) -> dict[Any, str]:
        with suppress(Exception):
            return dict(super()._load_index())
        return {}


@cache
def source_stamp(module: str) -> str:
    """A digest of a module, and of the kernels and constants that it imports, at any depth."""
    digest = hashlib.sha256(_source(module))
    for name, item in list(vars(sys.modules[module]).items()):
        if not name.startswith("__") and (frozen := _frozen(item, module)):
            digest.update(f"{name}={frozen};".encode())
    return digest.hexdigest()


def _frozen(item: Any, module: str) -> str:
    """What numba would compile into a kernel of `module` that used this global."""
    if isinstance(item, int | float | complex | str | bytes | np.generic | np.dtype | enum.Enum):
        return repr(item)
    if isinstance(item, np.ndarray):
        return f"{item.dtype}{item.shape}{item.tobytes().hex()}"
    if isinstance(item, tuple):
        return f"{getattr(item, '_fields', '')}({','.join(_frozen(i, module) for i in item)})"
    home = item.__name__ if inspect.ismodule(item) else getattr(item, "__module__", None) or ""
    packages = "pyomo_ddnorm", module.split(".")[0]
    if home in (module, __name__) or home.split(".")[0] not in packages:
        return ""
    if inspect.ismodule(item) or _USES_NUMBA.search(_source(home).decode()):
        return source_stamp(home)
    if isinstance(item, enum.EnumMeta):
        return repr(list(item))
    return repr(getattr(item, "_field_defaults", "")) + repr(getattr(item, "_fields", ""))


@cache
def _source(module: str) -> bytes:
    """From its loader, since the package may be in a zip."""
    loaded: Any = sys.modules[module]
    return bytes(loaded.__loader__.get_data(loaded.__file__))
