"""The runs of one molecule, within the study's results file."""

from harness.results import read, store


class Store(dict):
    def __init__(self, directory, molecule):
        self._path, self._prefix = directory / "paper_study.json", f"{molecule.name}: "
        runs = read(self._path).items()
        super().__init__({key.removeprefix(self._prefix): run for key, run in runs if key.startswith(self._prefix)})

    def ensure(self, name, measure, *arguments):
        if name not in self:
            self[name] = measure(*arguments)
            store(self._path, self._prefix + name, self[name])

    def energy(self, name):
        return self["mean field"]["e_hf"] + self[name]["e_corr"]

    def error(self, ranks):
        """Of CP against DF, in Eh for each non-hydrogen atom."""
        return (self[ranks.name]["e_corr"] - self["DF"]["e_corr"]) / self["mean field"]["heavy_atoms"]
