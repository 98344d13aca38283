from .files import FileEntry as Member  # noqa: F401  # ALIAS
from .files import StoredFile as StoredFile  # ALIAS
from .v1_container import PREVIEW as PREVIEW  # ALIAS
from .v1_container import Pack as Pack  # ALIAS
