site_name: manifold-tc
use_directory_urls: false # so that the pages also open from the disk
theme:
  name: material
  font: false # it would come from the network
  palette: { primary: blue grey, accent: deep orange }
  features: [content.code.copy, navigation.footer, navigation.indexes, search.highlight]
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
  - index.md
  - glossary.md
  - Filling gaps:
      - choosing.md
      - auto.md
      - intervals.md
      - new-data.md
      - data.md
      - tables.md
      - knowledge.md
      - formats.md
      - netcdf.md
      - command-line.md
      - saving.md
      - warnings.md
      - plots.md
      - scale.md
  - Research:
      - custom-problems.md
      - decompose.md
      - complex.md
      - trains.md
      - composite.md
      - constraints.md
      - solvers.md
      - extending.md
  - Methods:
      - methods/trmm.md
      - methods/tucker.md
      - methods/cp.md
      - methods/bayesian-cp.md
      - methods/tt.md
      - methods/convex.md
      - methods/nort.md
      - methods/homp.md
  - Learning:
      - learners.md
      - link-prediction.md
  - Gallery: gallery/index.md # hooks/gallery.py adds its pages
  - Benchmarks:
      - benchmarks/index.md
      - benchmarks/auto.md
      - benchmarks/low-rank.md
      - benchmarks/papers.md
      - benchmarks/optimization.md
      - benchmarks/scale.md
  - Reference:
      - mathematics.md
      - api.md
      - contributing.md
