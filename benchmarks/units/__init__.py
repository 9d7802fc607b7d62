"""The units benchmark: everyday fits whose variables come in any units."""
