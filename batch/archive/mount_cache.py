"""The decoded parts that a mounted view keeps in memory."""

import threading
from collections import Counter, OrderedDict
from collections.abc import Callable
from concurrent.futures import Future

from ...codec.pack.api import Part

#: The parts of open files may exceed the cache's size by this much. Otherwise, a cache that is smaller than the files
#: in use would have them decoded again for every read.
OPEN_FILE_BYTES = 256_000_000
#: What keeping a part costs beside its bytes.
_OVERHEAD_BYTES = 2000
#: A sensor takes much memory and all the cores, so only one is decoded at a time. Of other parts, this many are.
_PARALLEL_QUICK_PARTS = 2
#: A coded picture of up to this size is a thumbnail, and does not wait for a sensor.
_MAX_THUMBNAIL_BYTES = 500_000

#: The SHA-256 of a file, and one of its parts. So renaming a pack loses nothing, and replacing it leaves nothing stale.
_Key = tuple[bytes, Part]


class PartCache:
    """Keeps the parts that were used last. Threads that ask for one part at the same time share its decoding."""

    def __init__(self, max_bytes: int) -> None:
        """Make an empty cache of packs' decoded parts, which keeps at most `max_bytes` of files that are closed."""
        self._max_bytes = max_bytes
        #: Guards all the state, but is not held while decoding.
        self._lock = threading.Lock()
        #: The one that was used last comes last.
        self._parts: OrderedDict[_Key, bytes] = OrderedDict()
        self._decoding: dict[_Key, Future[bytes]] = {}
        #: How often each file is open, by its SHA-256.
        self._open_counts = Counter[bytes]()
        self._sensor_turn = threading.Semaphore(1)
        self._quick_turn = threading.Semaphore(_PARALLEL_QUICK_PARTS)
        self.held_bytes = 0

    def _shrink_to(self, limit: int, may_drop: Callable[[_Key], bool]) -> None:
        """Drop the oldest of the parts that `may_drop` allows, until at most `limit` bytes are held.

        These are the decoded parts in a view's cache. `may_drop` is given each one's key: (its file's SHA-256, part).
        """
        dropped = []
        for key, data in self._parts.items():
            if self.held_bytes <= limit:
                break
            if may_drop(key):
                dropped.append(key)
                self.held_bytes -= len(data) + _OVERHEAD_BYTES
        for key in dropped:
            del self._parts[key]

    def _trim(self) -> None:
        """Bring the cache within its size. The caller holds the lock.

        It drops the decoded parts that were used longest ago. Those of open files go only if the size is exceeded by
        `OPEN_FILE_BYTES`, and then the newest part stays.
        """
        self._shrink_to(self._max_bytes, lambda key: key[0] not in self._open_counts)
        newest = next(reversed(self._parts), None)
        self._shrink_to(self._max_bytes + OPEN_FILE_BYTES, lambda key: key is not newest)

    def note_opened(self, sha256: bytes) -> None:
        """Note that the file with this hash has been opened, so that its parts are the last to be dropped."""
        with self._lock:
            self._open_counts[sha256] += 1

    def note_closed(self, sha256: bytes) -> None:
        """Note that the original with the hash `sha256` has been closed once, and shrink the cache to its size.

        When it is no longer open at all, its decoded parts lose their protection from being dropped.
        """
        with self._lock:
            self._open_counts -= Counter([sha256])
            self._trim()

    def has(self, sha256: bytes, part: Part) -> bool:
        """Return whether `part` of the file with this hash is in memory now."""
        with self._lock:
            return (sha256, part) in self._parts

    def get(self, sha256: bytes, part: Part, decode: Callable[[Part], bytes]) -> bytes:
        """Return the bytes of `part` of the file with this hash. If no thread has them, `decode` is called for them."""
        key = (sha256, part)
        with self._lock:
            if key in self._parts:
                self._parts.move_to_end(key)
                return self._parts[key]
            is_being_decoded = key in self._decoding
            result = self._decoding.setdefault(key, Future())
        if is_being_decoded:
            return result.result()
        try:
            is_slow = part.is_sensor and part.size > _MAX_THUMBNAIL_BYTES
            with self._sensor_turn if is_slow else self._quick_turn:
                data = decode(part)
            with self._lock:
                self._parts[key] = data
                self.held_bytes += len(data) + _OVERHEAD_BYTES
                self._trim()
            result.set_result(data)
            return data
        except BaseException as error:
            result.set_exception(error)
            raise
        finally:
            with self._lock:
                del self._decoding[key]
