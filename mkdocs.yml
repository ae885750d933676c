site_name: jaxbandit
site_description: Find a good option among thousands of noisy ones.
site_dir: output/site
exclude_docs: "*.py*"

nav:
  - Start: index.md
  - Guides:
      - Simulating: simulating.md
      - Searching: searching.md
      - experiments.md
  - Tasks:
      - choosing.md
      - planning.md
      - tables.md
      - your-own.md
      - stepper.md
  - glossary.md
  - Reference:
      - reference/api.md
      - Metrics: reference/metrics.md
      - Good arms: reference/good-arms.md
      - Discovery: reference/discovery.md
      - reference/live.md
      - reference/formats.md
      - reference/paper.md
      - reference/results.md
      - Performance: reference/performance.md
      - reference/architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # Web fonts would come from a third party.
  features: [content.code.copy, navigation.footer, navigation.sections, toc.follow]

extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 4
      # Headings get the anchors that GitHub gives them, so that a link works in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search:
      separator: '[\s\-.,:()]+' # so that "lucb" finds jaxbandit.good_arm.lucb
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            extensions: [docs/fence_doctests.py]
            filters: public
            heading_level: 3
            members_order: [__all__, source]
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_members_full_path: true
            show_signature_annotations: true
            show_source: false
            show_symbol_type_heading: true
