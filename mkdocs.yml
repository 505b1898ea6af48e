# Zensical's settings, in the format that it shares with MkDocs. `make site` stages the pages first.
site_name: jaxcem
site_description: "Black-box optimisation, fitting and rare-event estimation for JAX: CE, MRAS, CMA-ES and more"
use_directory_urls: false
docs_dir: build/docs
extra_css: [style.css]
extra:
  generator: false

theme:
  # The theme would fetch its fonts from another host.
  font: false
  palette: {primary: blue grey, accent: deep orange}
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            # Families and methods get their constructors only when they are imported.
            force_inspection: true
            docstring_options: {warnings: false}
            docstring_section_style: list
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - Start here:
      - The idea: idea.md
      - Getting started: getting-started.md
      - Coming from another library: coming-from.md
      - Symptoms and remedies: troubleshooting.md
  - Research code:
      - Running a search: running.md
      - What success means: success.md
      - Search spaces: search-spaces.md
      - Constraints: constraints.md
      - Searching with gradients: descents.md
      - Fitting data: least-squares.md
      - "Notebook: fitting an ODE": notebooks/fitting.md
      - Several objectives: pareto.md
      - "Notebook: a truss's front": notebooks/pareto.md
      - Which method?: which-method.md
      - Methods: methods.md
      - Writing your own method: own-method.md
  - Sweeps:
      - Sweeps and batches: batching.md
      - Scaling: scaling.md
      - GPUs and TPUs: accelerators.md
      - GPU kernels: kernels.md
      - Checkpoints: checkpoints.md
      - "Notebook: sweeps and tuning": notebooks/sweeps.md
      - "Notebook: XVCE": notebooks/xvce.md
  - Gradients:
      - Through a search: gradients.md
      - "Notebook: learning a cost": notebooks/learning.md
      - "Notebook: ReLU dynamics": notebooks/relu_dynamics.md
      - "Notebook: a portfolio": notebooks/portfolio.md
  - Networks:
      - Training networks: networks.md
      - "Notebook: a policy": notebooks/policy.md
  - Control:
      - Model-predictive control: control.md
      - "Notebook: a pendulum": notebooks/pendulum.md
      - "Notebook: a cart-pole": notebooks/cart_pole.md
  - Expensive objectives:
      - Few evaluations: few-evaluations.md
      - Tuning in rounds: tuning.md
      - "Notebook: tuning a Flax model": notebooks/tuning.md
      - Objectives outside JAX: python-objectives.md
  - Rare events:
      - Probabilities and quantiles: rare-events.md
      - "Notebook: four regions": notebooks/rare_events.md
  - Combinatorial problems:
      - Tours, cuts and assignments: combinatorial.md
      - Modelling a problem: modelling.md
      - "Notebook: a tour": notebooks/tours.md
  - Reference:
      - Every name: reference.md
      - Running: reference/running.md
      - Families: reference/families.md
      - Methods: reference/methods.md
      - Rare events: reference/rare-events.md
      - jaxcem.problems: reference/problems.md
      - jaxcem.io: reference/io.md
      - jaxcem.plot: reference/plot.md
      - jaxcem.optuna: reference/optuna.md
      - jaxcem.extend: reference/extend.md
      - The command: command.md
  - Benchmarks:
      - The method: benchmarks.md
      - "Speed and sweeps": benchmarks-speed.md
      - "Compiling": benchmarks-compiling.md
      - "Searches and fits": benchmarks-searches.md
      - "Expensive objectives": benchmarks-evaluations.md
      - "Pareto fronts": benchmarks-fronts.md
      - "Control, and gradients through a search": benchmarks-control.md
      - "Training networks": benchmarks-networks.md
      - "Estimates": benchmarks-rare-events.md
      - "Combinatorial problems": benchmarks-combinatorial.md
      - "The papers' methods": benchmarks-papers.md
  - Background:
      - Glossary: glossary.md
      - Bibliography: bibliography.md
      - Architecture: architecture.md
      - Contributing: contributing.md
      - Changelog: changelog.md
