"""How an option and a model become an estimate. Engines ask what each offers, never its class."""
