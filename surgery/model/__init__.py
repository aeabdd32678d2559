"""The only code that knows one model class or architecture from another."""
