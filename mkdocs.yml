site_name: msinterv
site_description: Debiased risk under treatment-timing interventions in multistate models
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src, plugins]
          options:
            docstring_style: numpy
            docstring_options:
              warnings: false
            filters:
              - "!^_"
              # Shared between the library's own packages, and not offered to users.
              - "!^(of|from_imputations|influence|quantity|heading|footnotes|visits|take|facts)$"
              - "!^(shared|trend|caveats|for_journal|for_figure|shows_followers|between_subgroups)$"
              - "!^(characteristics|at_time_0|labels|exclusions|reworded)$"
              - "!^(ties_known|in_periods|history|stopped)$"
              - "!^(treatments|course_of_treatment|subject_flow|restored|rounding)$"
              - "!^(sequence|needs_rows|for_subgroups|recurrences|entries|endings|disclosure)$"
              - "!^(starts_elsewhere|is_irregular|without_unused_levels)$"
              - "!^(unconfound|at_strength|strength_scale|for_each|phrased|only_prevents_stopping)$"
            heading_level: 3
            members_order: source
            show_bases: false
            show_root_heading: true
            show_source: false
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
nav:
  - index.md
  - trial.md
  - data.md
  - registry.md
  - strategies.md
  - models.md
  - results.md
  - diagnostics.md
  - command-line.md
  - extending.md
  - method.md
  - validation.md
  - api.md
  - upgrading.md
