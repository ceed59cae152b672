# `mkdocs serve` shows the manual, and `mkdocs build --strict` checks it.
site_name: moment-geometry
site_dir: build/site
use_directory_urls: false
theme: {name: readthedocs, highlightjs: false, navigation_depth: 2}
markdown_extensions: [{pymdownx.highlight: {noclasses: true}}, pymdownx.superfences, {toc: {permalink: true}}]
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
hooks: [.ci/mkdocs_hooks.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            extensions: [".ci/mkdocs_hooks.py:ExampleSections"]
            docstring_options:
              warn_unknown_params: false  # one entry may describe two, as "x1, x2" does
              warn_missing_types: false
              returns_multiple_items: false
              returns_named_value: false
            show_root_heading: true
            show_source: false
            show_root_full_path: false
            show_bases: false
            show_if_no_docstring: true
            inherited_members: true
            separate_signature: true
            members_order: source
            filters: ["!^_"]

# The hook adds any other page of docs/ under "More", and makes index.md and the two reference pages.
nav:
  - index.md
  - Tutorials: [tutorial-proof.md, tutorial-reconstruction.md]
  - Polynomials:
      [polynomial-problems.md, writing-problems.md, branching.md, certificates.md, modelling.md, gloptipoly.md, local-solvers.md]
  - Geometry:
      [poses.md, two-views.md, estimators.md, bundle-adjustment.md,
       pose-graphs.md, reconstruction.md, wand.md, files.md]
  - Reference: [glossary.md, commands.md, interface.md, reference-moments.md, reference-geometry.md, measurements.md]
  - Inside: [proofs-pixels.md, proofs-epipolar.md, proofs-ratios.md, architecture.md, contributing.md]
