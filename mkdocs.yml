site_name: manifold-tc
use_directory_urls: false # so that the pages also open from the disk
theme:
  name: material
  font: false # it would come from the network
  palette: { primary: blue grey, accent: deep orange }
  features:
    - content.code.copy
    - navigation.footer
    - navigation.indexes
    - search.highlight
    - toc.integrate # which leaves room for 100 characters of code
extra_css: [css/site.css]
hooks: [docs/hooks/gallery.py, docs/hooks/formulas.py]
exclude_docs: /hooks/
markdown_extensions:
  - attr_list
  - md_in_html
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warnings: false }
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
            filters: ["!^_"]
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Home: index.md
  - coming-from.md
  - Filling gaps:
      - Start here: filling.md
      - tables.md
      - data.md
      - netcdf.md
      - knowledge.md
      - intervals.md
      - draws.md
      - new-data.md
      - saving.md
      - plots.md
      - scale.md
      - link-prediction.md
      - learners.md
  - Optimization:
      - Start here: optimization.md
      - custom-problems.md
      - manifolds.md
      - constraints.md
      - Spectral penalties: composite.md
      - solvers.md
      - trains.md
      - decompose.md
      - complex.md
      - Extending: extending.md
  - Methods:
      - choosing.md
      - auto.md
      - methods/trmm.md
      - methods/tucker.md
      - methods/cp.md
      - methods/bayesian-cp.md
      - methods/tt.md
      - methods/convex.md
      - methods/nort.md
      - methods/homp.md
      - methods/kriging.md
  - Gallery: gallery/index.md # hooks/gallery.py adds its pages
  - Benchmarks:
      - benchmarks/index.md
      - benchmarks/auto.md
      - benchmarks/low-rank.md
      - benchmarks/papers.md
      - benchmarks/optimization.md
      - benchmarks/scale.md
  - Reference:
      - command-line.md
      - formats.md
      - warnings.md
      - glossary.md
      - mathematics.md
      - api.md
      - contributing.md
