"""`poml apply`: a learned policy's actions for new rows."""

import sys
from pathlib import Path

import pandas as pd

from poml.errors import require, require_choice
from poml.io.ownership import write_recorded
from poml.io.storage import inert
from poml.learning.policy import load_policy


def apply(run: str, table: str, out: str | None = None) -> None:
    """One row of advice for each row of the table, in its order."""
    path = Path(out.removeprefix("out=")).expanduser() if out else None
    if path:
        require_choice("The ending of the output file", path.suffix, (".csv", ".parquet"))
        require(not path.exists(), f"{path} exists. Choose another name.")
    policy = load_policy(run)
    advice = pd.DataFrame(policy.predict(table).tolist(), columns=[f"advised_{each}" for each in policy.action_columns])
    if path and path.suffix == ".parquet":
        content = advice.to_parquet()
    else:
        content = advice.map(inert).to_csv(index=False).encode()
    if path is None:
        sys.stdout.write(content.decode())
        return
    write_recorded(path.parent, {path.name: content})
    print(f"Wrote the advice for {len(advice):,} rows to {path}.")
