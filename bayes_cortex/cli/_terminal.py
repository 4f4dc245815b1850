"""Print text that may hold users' labels."""

import os
import re
import sys

import bayes_cortex as bc

_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def say(text: object, error: bool = False) -> None:
    """Control characters are shown, not obeyed, and so is what the terminal cannot encode."""
    stream = sys.stderr if error else sys.stdout
    plain = _CONTROL.sub(lambda found: repr(found[0])[1:-1], str(text))
    encoding = stream.encoding or "utf-8"
    try:
        print(plain.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except BrokenPipeError:
        raise
    except OSError as failure:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())  # Else it fails again at exit.
        if not error:
            raise bc.InputError(f"standard output cannot be written: {failure.strerror}") from None
