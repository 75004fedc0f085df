---
litmus_version: "{{ rgap_version | default('') }}"
litmus_checksum: "{{ rgap_checksum | default('') }}"
litmus_source: "{{ rgap_source | default('') }}"
litmus_user: litmus
litmus_group: litmus
litmus_extra_groups: []
# Required: the config as data, or as text in YAML or the Ruby form.
litmus_config: {}
# Text in the Ruby form needs a name without .yaml, such as /etc/litmus.conf.
litmus_config_file: /etc/litmus.conf.yaml
# If litmus_config is text, set this to match its data_directory.
litmus_data_directory: "{{ litmus_config.data_directory | default('/etc/litmus') }}"
litmus_ip: 0.0.0.0
litmus_extra_args: []
