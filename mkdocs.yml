site_name: jaxcg
site_description: Nonlinear conjugate-gradient minimisation in JAX
strict: true
use_directory_urls: false # so that the site also opens from disk
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false # the site needs no network
  features: [navigation.sections, navigation.footer, content.code.copy]

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Recipes: recipes.md
  - Using it:
      - Least squares and error bars: least-squares.md
      - Large, sparse problems: sparse.md
      - Precision: precision.md
      - Stopping and resuming: stopping.md
      - It did not converge: troubleshooting.md
      - Bounds: bounds.md
      - Constraints: constraints.md
      - Manifolds: manifolds.md
      - Many starts and devices: multistart.md
      - Training with optax: optax.md
      - Derivatives: derivatives.md
      - Inputs and compilation: inputs.md
      - Checkpoints: checkpoints.md
      - Migrating: migrating.md
  - The algorithms:
      - Methods: methods.md
      - Preconditioning: preconditioning.md
      - Line search: line-search.md
      - How it works: concepts.md
  - Measurements:
      - Performance: performance.md
      - The four papers: papers.md
  - API reference: api.md
  - Contributing: architecture.md

validation:
  omitted_files: warn
  anchors: warn

hooks: [docs/hooks.py]
extra_css: [site.css]

markdown_extensions:
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            show_signature_annotations: true
            members_order: __all__
            filters: ["!^_"]
