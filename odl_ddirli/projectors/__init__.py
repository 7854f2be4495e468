"""Ray transforms and the Schlieren operator. Only this folder calls ASTRA."""
