"""The JSON that the daemon sends, over MQTT and HTTP alike."""

import msgspec
import numpy as np


def to_json(content: object) -> bytes:
    """A numpy scalar passes for a float in the type checker, but not in msgspec. NaN becomes null.

    >>> to_json([np.float64(0.5), np.True_, float("nan")])
    b'[0.5,true,null]'
    """
    return msgspec.json.encode(content, enc_hook=np.generic.item)
