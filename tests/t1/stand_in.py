"""Takes the place of a scan's process. The "image" is a word that says how it is to end."""

import json
import os
import sys
import time
from pathlib import Path

from morpho.t1 import layout

if __name__ == "__main__":
    source, folder, name = Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3]
    fate = source.read_text()
    record = {
        "Source": {"Name": source.name, "SHA256": layout.digest(source)},
        "Settings": layout.settings(float(sys.argv[4])),
        "IntracranialVolume": 1,
        "Quality": {"thickness_left": 2.5, "thickness_right": 2.4, "began": time.time()},
        "Flags": ["it is odd"] * (fate == "odd"),
    }
    for role in layout.ROLES:
        (folder / layout.file_name(name, role)).write_text(json.dumps(record))
    if fate == "crash":
        os.abort()
    if fate == "hang":
        time.sleep(60)
