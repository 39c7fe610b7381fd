# The manual as a site: `mkdocs serve`, with the `docs` extra.
site_name: stimtrain
site_dir: build/site
strict: true
use_directory_urls: false  # so that the built site also opens from a folder
hooks: [scripts/docs_site.py]
watch: [README.md, stimtrain]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false  # it would come from another host
  navigation_depth: 2
extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            separate_signature: true
            members_order: source
            filters:  # the members that users call or override
              - ^(ask|tell|close|predict|encode|decode|network|trials|forward|currents|change|step|next_state|advance|replace)$
              - ^(cost|assess|objective|responses|naive_network|input_output_neurons)$
              - ^(confirming_inputs|confirms|tolerates|needs|deliver)$
              - ^(attach|plan|hold|observe|survey|update|rest|plausible_weights|snapshot|restore|diagnostics)$
              - ^(accuracy|confusion|protocol|reach|returns|values|weights)$
            docstring_section_style: list
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/digits.md
      - tutorials/own-data.md
      - tutorials/pole.md
      - tutorials/rig.md
  - How to:
      - how-to/install.md
      - how-to/tasks.md
      - how-to/wiring.md
      - how-to/lasting.md
      - how-to/unknown-rule.md
      - how-to/fit.md
      - how-to/connect.md
      - how-to/resume.md
      - how-to/sweeps.md
      - how-to/reports.md
      - how-to/export.md
      - how-to/extend.md
  - Reference:
      - reference/terms.md
      - reference/keys.md
      - reference/simulators.md
      - reference/input-files.md
      - reference/run-folder.md
      - reference/routes.md
      - reference/api.md
      - reference/source.md
  - Method:
      - method.md
      - twin.md
      - paper.md
      - benchmarks.md
