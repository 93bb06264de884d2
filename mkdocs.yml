site_name: psdjax
strict: true
theme: {name: readthedocs, highlightjs: false, navigation_depth: 2}
markdown_extensions:
  - toc: {slugify: !!python/name:markdown.extensions.toc.slugify_unicode ""}
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}

nav:
  - index.md
  - Getting started:
      - start/first-book.md
      - start/first-loan.md
      - start/glossary.md
  - How to:
      - how-to/choosing.md
      - how-to/marks.md
      - how-to/quarter.md
      - how-to/deal.md
      - how-to/books.md
      - how-to/calibration.md
      - how-to/design.md
      - how-to/scale.md
      - how-to/own-borrower.md
      - how-to/engine.md
  - Models:
      - models/index.md
      - models/scheduled.md
      - models/scheduled-method.md
      - models/credit.md
      - models/capital-structure.md
      - models/market.md
      - models/continuous.md
      - models/perpetual.md
      - models/term.md
      - models/triggers.md
      - models/agency.md
      - models/errata.md
  - Reference:
      - reference/tape.md
      - reference/columns.md
      - reference/published.md
      - reference/valuation.md
      - reference/files.md
      - reference/commands.md
      - reference/compiling.md
      - reference/limits.md
      - reference/benchmarks.md
  - Python:
      - reference/python/psdjax.md
      - reference/python/psdjax.loans.md
      - reference/python/psdjax.book.md
      - reference/python/psdjax.calibrate.md
      - reference/python/psdjax.perpetual.md
      - reference/python/psdjax.term.md
      - reference/python/psdjax.triggers.md
      - reference/python/psdjax.agency.md
      - reference/python/psdjax.report.md
      - reference/python/psdjax.replicate.md
      - reference/python/psdjax.numerics.md
      - reference/python/psdjax.numerics.fd.md
  - Development:
      - contributing.md
      - architecture.md
