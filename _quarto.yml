# nbs/_quarto.yml is a link to this file, so the paths here are relative to nbs/.
project:
  type: website
  output-dir: _docs

format:
  html:
    theme: litera
    css: book.css
    toc: true
    toc-depth: 2
    code-overflow: wrap

website:
  title: rootcal
  search: true
  page-navigation: true
  sidebar:
    style: docked
    collapse-level: 2
    contents:
      - section: Start
        contents:
          - index.ipynb
          - guides/tutorial.ipynb
      - section: Guides
        contents:
          - guides/choosing.ipynb
          - guides/command_line.ipynb
          - guides/resume.ipynb
          - guides/cluster.ipynb
          - guides/csv.ipynb
          - guides/influenza.ipynb
          - guides/queue.ipynb
          - guides/hymod.ipynb
          - guides/benchmarks.ipynb
      - section: The method
        contents:
          - method/residuals.ipynb
          - method/theory.ipynb
          - method/assess.ipynb
          - method/kernels.ipynb
          - method/kriging.ipynb
          - method/acquisition.ipynb
          - method/rss.ipynb
          - method/stochastic.ipynb
          - method/sequential.ipynb
          - method/replication.ipynb
          - method/rootless.ipynb
          - method/runner.ipynb
          - method/experiments.ipynb
          - method/vector.ipynb
          - method/vector_kriging.ipynb
          - method/neighbourhood.ipynb
          - method/descent.ipynb
          - method/noisy.ipynb
          - method/uncertainty.ipynb
      - section: Reference
        contents:
          - guides/reference.ipynb
          - library/models.ipynb
          - library/journal.ipynb
          - guides/contributing.ipynb
          - section: Inside the library
            contents:
              - library/package.ipynb
              - library/contract.ipynb
              - library/design.ipynb
              - library/methods.ipynb
              - library/parameters.ipynb
              - library/series.ipynb
              - library/observations.ipynb
              - library/ledger.ipynb
              - library/study.ipynb
              - library/workers.ipynb
              - library/calibrate.ipynb
              - library/diagnostics.ipynb
              - library/result.ipynb
              - library/plots.ipynb
              - library/widgets.ipynb
