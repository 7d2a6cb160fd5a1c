"""The results of one molecule: a JSON file with a line for each run, rewritten after every run."""

import json

from harness import replacing


class Store(dict):
    def __init__(self, directory, molecule):
        self._path = directory / f"{molecule.name}.json"
        super().__init__(json.loads(self._path.read_text()) if self._path.exists() else {})

    def ensure(self, name, measure, *arguments):
        if name not in self:
            self[name] = measure(*arguments)
            lines = ",\n".join(f" {json.dumps(key)}: {json.dumps(run)}" for key, run in self.items())
            with replacing(self._path) as file:
                file.write(f"{{\n{lines}\n}}\n".encode())

    def energy(self, name):
        return self["mean field"]["e_hf"] + self[name]["e_corr"]

    def error(self, ranks):
        """Of CP against DF, in Eh for each non-hydrogen atom."""
        return (self[ranks.name]["e_corr"] - self["DF"]["e_corr"]) / self["mean field"]["heavy_atoms"]
