# nbs/_quarto.yml is a link to this file, so the paths here are relative to nbs/.
project:
  type: website
  output-dir: _docs
  pre-render: python ../tools/pre_render.py
  post-render: python ../tools/post_render.py
  resources: [frames/, katex/]

filters: [book.lua]
wrap: preserve

format:
  html:
    theme: litera
    html-math-method: {method: katex, url: /katex/}
    # Wide enough for a line of 120 characters, in a window of 1400 pixels.
    grid: {sidebar-width: 230px, body-width: 980px, margin-width: 170px, gutter-width: 1rem}
    css: book.css
    toc: true
    toc-depth: 3
    code-overflow: scroll
    include-after-body: [sliders.html, search.html]

website:
  title: rootcal
  search: false  # Quarto's own matches only whole phrases; tools/post_render.py writes Pagefind's
  page-navigation: true
  sidebar:
    style: docked
    pinned: true
    collapse-level: 2
    contents:
      - section: Start
        contents:
          - index.ipynb
          - start.ipynb
          - guides/tutorial.ipynb
          - guides/ode.ipynb
          - guides/simulator.ipynb
          - guides/choosing.ipynb
      - section: How to
        contents:
          - guides/what_if.ipynb
          - guides/csv.ipynb
          - guides/arrays.ipynb
          - guides/rows.ipynb
          - guides/summaries.ipynb
          - guides/command_line.ipynb
          - guides/cut_off.ipynb
          - guides/resume.ipynb
          - guides/reuse.ipynb
          - guides/cluster.ipynb
          - guides/recipes.ipynb
          - guides/troubleshooting.ipynb
      - section: Case studies
        contents:
          - guides/influenza.ipynb
          - guides/queue.ipynb
          - guides/hymod.ipynb
          - guides/modflow.ipynb
          - guides/incubation.ipynb
          - guides/benchmarks.ipynb
      - section: The method
        contents:
          - method/overview.ipynb
          - method/residuals.ipynb
          - method/kriging.ipynb
          - method/acquisition.ipynb
          - method/rss.ipynb
          - method/stochastic.ipynb
          - method/rootless.ipynb
          - method/theory.ipynb
          - method/experiments.ipynb
          - method/notation.ipynb
      - section: Past the paper
        contents:
          - search/vector/root_finding.ipynb
          - method/errors.ipynb
          - search/uncertainty.ipynb
          - posterior/whole_posterior.ipynb
          - posterior/fields.ipynb
      - section: Reference
        contents:
          - guides/reference.ipynb
          - reference/calibrating.ipynb
          - reference/results.ipynb
          - reference/predictions.ipynb
          - reference/study.ipynb
          - reference/methods.ipynb
          - reference/errors.ipynb
          - reference/kriging.ipynb
          - reference/acquisition.ipynb
          - reference/theory.ipynb
          - reference/experiments.ipynb
          - record/journal.ipynb
      - section: Inside the library
        contents:
          - guides/architecture.ipynb
          - guides/contributing.ipynb
          - section: The paper's methods
            contents:
              - search/sequential.ipynb
              - search/loop.ipynb
              - search/replication.ipynb
              - drive/assess.ipynb
              - method/kernels.ipynb
              - package/tails.ipynb
              - method/models.ipynb
          - section: The vector search
            contents:
              - search/vector/search.ipynb
              - search/vector/local_model.ipynb
              - search/vector/step.ipynb
              - search/vector/geometry.ipynb
              - search/vector/descent.ipynb
              - search/vector/restarts.ipynb
              - search/vector/differences.ipynb
              - search/vector/axial.ipynb
              - search/vector/check.ipynb
              - search/vector/averaging.ipynb
              - search/vector/sample.ipynb
              - search/vector/mini_batches.ipynb
              - search/vector/row_fit.ipynb
              - search/vector/fit.ipynb
              - search/vector/state.ipynb
              - search/vector/settings.ipynb
          - section: The posterior
            contents:
              - posterior/stage.ipynb
              - posterior/rounds.ipynb
              - posterior/density.ipynb
              - posterior/metamodel.ipynb
              - posterior/sampler.ipynb
              - posterior/draws.ipynb
              - posterior/design.ipynb
          - section: With noise
            contents:
              - posterior/noisy_rounds.ipynb
              - posterior/neighbourhood.ipynb
              - posterior/summaries.ipynb
              - posterior/synthetic.ipynb
              - posterior/intervals.ipynb
          - section: Fields
            contents:
              - posterior/field_rounds.ipynb
              - posterior/field_runs.ipynb
              - posterior/field_regression.ipynb
              - posterior/field_draws.ipynb
              - posterior/field_tests.ipynb
          - section: Every search
            contents:
              - search/sites.ipynb
              - search/contract.ipynb
              - search/answer.ipynb
              - search/design.ipynb
              - search/judging.ipynb
              - search/methods.ipynb
          - section: The data
            contents:
              - data/labels.ipynb
              - data/values.ipynb
              - data/series.ipynb
              - data/tables.ipynb
              - data/dates.ipynb
              - data/timeline.ipynb
              - data/observations.ipynb
              - data/outputs.ipynb
              - data/forms.ipynb
              - data/target.ipynb
              - data/inputs.ipynb
              - data/table_row.ipynb
              - data/features.ipynb
          - section: The space
            contents:
              - space/parameters.ipynb
              - space/bounds.ipynb
              - space/cuts.ipynb
              - space/priors.ipynb
              - space/reading_priors.ipynb
              - space/tabulated.ipynb
              - space/correlation.ipynb
              - space/joint.ipynb
          - section: Error models
            contents:
              - errors/model.ipynb
              - errors/arguments.ipynb
              - errors/dependence.ipynb
              - likelihood/error_models.ipynb
              - likelihood/covariance.ipynb
              - likelihood/plain.ipynb
              - likelihood/likelihood.ipynb
              - likelihood/increments.ipynb
              - likelihood/terms.ipynb
              - likelihood/whitening.ipynb
              - likelihood/selection.ipynb
          - section: The emulator
            contents:
              - emulator/vector_kriging.ipynb
              - emulator/regression.ipynb
              - emulator/nearby.ipynb
              - emulator/kriged_outputs.ipynb
              - emulator/outputs.ipynb
          - section: The record
            contents:
              - record/plan.ipynb
              - record/ledger.ipynb
              - record/failures.ipynb
              - record/fits.ipynb
              - record/pickled.ipynb
              - record/scoring.ipynb
              - record/learning.ipynb
              - record/reuse.ipynb
              - record/fixing.ipynb
              - record/run_tables.ipynb
              - record/sameness.ipynb
              - record/writer.ipynb
              - record/locks.ipynb
              - record/digest.ipynb
          - section: Draws
            contents:
              - draws/draws.ipynb
              - draws/elements.ipynb
              - draws/settling.ipynb
              - draws/expected.ipynb
              - draws/new_values.ipynb
              - draws/bands.ipynb
              - draws/dependent.ipynb
              - draws/forecast.ipynb
          - section: Checks
            contents:
              - checks/check.ipynb
              - checks/case.ipynb
              - checks/checklist.ipynb
              - checks/calls.ipynb
              - checks/values.ipynb
              - checks/runs.ipynb
              - checks/groups.ipynb
              - checks/search.ipynb
              - checks/posterior.ipynb
              - checks/fields.ipynb
              - checks/parameters.ipynb
              - checks/totals.ipynb
              - checks/limits.ipynb
              - checks/discrepancy.ipynb
              - checks/misfit.ipynb
              - checks/scales.ipynb
              - checks/patterns.ipynb
              - checks/error_bars.ipynb
          - section: Predictions
            contents:
              - predict/predict.ipynb
              - predict/running.ipynb
              - predict/emulation.ipynb
              - predict/paths.ipynb
              - predict/checks.ipynb
          - section: The report
            contents:
              - report/result.ipynb
              - report/prediction.ipynb
              - report/summary.ipynb
              - report/layout.ipynb
              - report/summarise.ipynb
              - report/history.ipynb
              - report/goodness.ipynb
              - report/posterior.ipynb
              - report/plots.ipynb
              - report/series_plots.ipynb
              - report/field_plots.ipynb
              - report/diagnostic_plots.ipynb
              - report/widgets.ipynb
          - section: Running
            contents:
              - drive/schedule.ipynb
              - drive/beginning.ipynb
              - drive/study.ipynb
              - running/queue.ipynb
              - running/loop.ipynb
              - running/job.ipynb
              - running/signals.ipynb
              - running/generators.ipynb
              - running/workers.ipynb
              - running/processes.ipynb
              - running/executors.ipynb
              - running/cluster.ipynb
              - drive/calibrate.ipynb
          - section: The package
            contents:
              - package/names.ipynb
              - package/base.ipynb
              - package/legacy.ipynb
