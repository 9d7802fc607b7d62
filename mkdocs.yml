site_name: jaxtrs
site_description: A limited-memory BFGS trust-region optimizer in JAX

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_", "!^tree_(un)?flatten$"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list

markdown_extensions:
  - admonition
  - tables
  - toc: { permalink: true }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences

extra_css: [extra.css]

extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js

validation:
  omitted_files: warn
  anchors: warn

nav:
  - Getting started: index.md
  - Which tool?: choosing.md
  - options.md
  - How do I…:
      - speed up a slow run?: how-to/models.md
      - precondition a problem?: how-to/preconditioning.md
      - fit a model to data?: how-to/least-squares.md
      - fit a likelihood?: how-to/likelihoods.md
      - set bounds?: how-to/bounds.md
      - add constraints?: how-to/constraints.md
      - differentiate the solution?: how-to/derivatives.md
      - fit an ODE with diffrax?: how-to/diffrax.md
      - train a Flax model?: how-to/flax.md
      - fit a Gaussian process?: how-to/gaussian-process.md
      - solve many problems at once?: how-to/vmap.md
      - cope with noise?: how-to/noise.md
      - watch or stop a run?: how-to/watching.md
      - save and resume a run?: how-to/saving.md
      - export a solve?: how-to/export.md
      - track down a NaN?: how-to/debugging.md
      - run the loop myself?: how-to/own-loop.md
      - choose a precision?: how-to/float32.md
      - use a GPU or several devices?: how-to/devices.md
      - optimize a simulator?: distributed.md
      - constrain simulated outputs?: distributed-constraints.md
      - sample a posterior with a simulator?: distributed-posterior.md
      - run simulations on many workers?: distributed-running.md
      - save and resume simulations?: distributed-store.md
  - Coming from:
      - SciPy: coming-from/scipy.md
      - optax: coming-from/optax.md
      - optimistix: coming-from/optimistix.md
      - jaxopt: coming-from/jaxopt.md
  - Reference:
      - api.md
      - statuses.md
      - limits.md
      - maths.md
      - distributed-method.md
      - notebooks.md
      - architecture.md
  - Benchmarks:
      - Time to the answer: benchmarks/time-to-answer.md
      - First answer: benchmarks/first-answer.md
      - Statuses: benchmarks/statuses.md
      - Speed: benchmarks/speed.md
      - GPU: benchmarks/gpu.md
      - Derivatives: benchmarks/derivatives.md
      - CUTEst: benchmarks/cutest.md
      - Least squares: benchmarks/least-squares.md
      - Newton's method: benchmarks/newton.md
      - Constraints: benchmarks/constraints.md
      - Units: benchmarks/units.md
      - Noise: benchmarks/noise.md
      - The paper: benchmarks/paper.md
      - Simulators: benchmarks/distributed.md
