"""The one reading of a ``pm.Model``, by proof, that both the steps and the analysis use."""
