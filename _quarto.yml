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
          - guides/troubleshooting.ipynb
          - guides/command_line.ipynb
          - guides/cut_off.ipynb
          - guides/resume.ipynb
          - guides/reuse.ipynb
          - guides/cluster.ipynb
          - guides/csv.ipynb
          - guides/rows.ipynb
          - guides/recipes.ipynb
          - guides/influenza.ipynb
          - guides/queue.ipynb
          - guides/hymod.ipynb
          - guides/benchmarks.ipynb
      - section: The method
        contents:
          - method/residuals.ipynb
          - method/theory.ipynb
          - drive/assess.ipynb
          - method/kernels.ipynb
          - method/kriging.ipynb
          - method/acquisition.ipynb
          - method/rss.ipynb
          - method/stochastic.ipynb
          - search/sequential.ipynb
          - search/replication.ipynb
          - method/rootless.ipynb
          - method/runner.ipynb
          - method/experiments.ipynb
          - search/vector/root_finding.ipynb
          - search/vector/vector_kriging.ipynb
          - search/vector/neighbourhood.ipynb
          - search/vector/descent.ipynb
          - search/vector/restarts.ipynb
          - search/vector/deterministic.ipynb
          - search/vector/ladder.ipynb
          - search/vector/ring.ipynb
          - search/vector/check.ipynb
          - search/vector/answer.ipynb
          - search/vector/pooling.ipynb
          - search/vector/noisy.ipynb
          - search/vector/window.ipynb
          - search/vector/subset.ipynb
          - search/vector/row_fit.ipynb
          - search/vector/rows.ipynb
          - search/uncertainty.ipynb
          - method/errors.ipynb
      - section: Reference
        contents:
          - guides/reference.ipynb
          - method/models.ipynb
          - record/journal.ipynb
          - guides/contributing.ipynb
          - section: Inside the library
            contents:
              - package/names.ipynb
              - package/base.ipynb
              - package/released.ipynb
              - problem/parameters.ipynb
              - problem/labels.ipynb
              - problem/values.ipynb
              - problem/series.ipynb
              - problem/observations.ipynb
              - problem/outputs.ipynb
              - problem/target.ipynb
              - problem/inputs.ipynb
              - problem/table_row.ipynb
              - problem/features.ipynb
              - problem/error_models.ipynb
              - problem/priors.ipynb
              - problem/likelihood.ipynb
              - problem/whitening.ipynb
              - search/sites.ipynb
              - search/contract.ipynb
              - search/notes.ipynb
              - search/design.ipynb
              - search/judging.ipynb
              - search/methods.ipynb
              - search/loop.ipynb
              - search/vector/spare.ipynb
              - search/vector/heuristics.ipynb
              - record/plan.ipynb
              - record/ledger.ipynb
              - record/failures.ipynb
              - record/pickled.ipynb
              - record/nearby.ipynb
              - record/scoring.ipynb
              - record/reuse.ipynb
              - record/writer.ipynb
              - record/locks.ipynb
              - record/code.ipynb
              - report/history.ipynb
              - report/diagnostics.ipynb
              - report/cautions.ipynb
              - report/settling.ipynb
              - report/misfit.ipynb
              - report/forecast.ipynb
              - report/result.ipynb
              - report/summarise.ipynb
              - report/plots.ipynb
              - report/checks.ipynb
              - report/widgets.ipynb
              - drive/schedule.ipynb
              - drive/beginning.ipynb
              - drive/study.ipynb
              - drive/driven.ipynb
              - drive/job.ipynb
              - drive/generators.ipynb
              - drive/workers.ipynb
              - drive/processes.ipynb
              - drive/executors.ipynb
              - drive/cluster.ipynb
              - drive/calibrate.ipynb
