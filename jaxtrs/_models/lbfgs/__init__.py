"""The limited-memory BFGS model: its pairs, the Hessian that they define, and its steps."""
