"""The paper's recipe beside poml's default, from the report.csv of `poml report paper default`."""

import sys

import pandas as pd

from scripts.studies.common import print_table

COLUMNS = {
    "Recipe: PO-MQL": ("paper", "po_mql"),
    "Recipe: PO-MWL": ("paper", "po_mwl"),
    "Recipe: PO-DR": ("paper", "po_dr"),
    "Recipe: naive DR": ("paper", "dr"),
    "Default: PO-DR": ("default", "po_dr"),
}

if __name__ == "__main__":
    runs = pd.read_csv(sys.argv[1])
    settings = [key for key in runs.columns[3 : runs.columns.get_loc("policy")] if key != "seed"]
    runs["square"] = (runs["value"] / runs["truth"] - 1) ** 2
    rows = []
    for values, cell in runs.groupby(settings):
        own = cell.groupby(["source", "estimator"])[["value", "square"]].mean()
        found = [own.loc[key] if key in own.index else None for key in COLUMNS.values()]
        texts = ["" if each is None else f"{each['value']:.2f}, {each['square'] ** 0.5:.1%}" for each in found]
        rows.append([*values, f"{cell['truth'].mean():.2f}", *texts])
    print("Each entry is the mean estimate, and its relative RMSE.")
    print_table([*settings, "Truth", *COLUMNS], rows)
