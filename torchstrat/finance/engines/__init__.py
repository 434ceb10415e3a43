"""How an option and a model become an estimate. Engines go by protocols, never by class."""
