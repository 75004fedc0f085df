---
# What the other four roles share. They set these; a play should not.
rgap_service_name: "" # The unit to run, without .service.
rgap_service_unit: "{{ rgap_service_name }}" # The unit in the archive that it is made from.
rgap_service_programs: [] # Linked into /usr/local/bin.
rgap_service_release: {} # version, checksum and source.
rgap_service_user: ""
rgap_service_group: ""
rgap_service_extra_groups: []
rgap_service_args: [] # Replace those in the unit, for the first of the programs.
rgap_service_environment: {}
rgap_service_writable: []
rgap_service_file: "" # A config or key, which a reload reads again.
rgap_service_config: "" # What that file holds: text, or data to write as YAML.
rgap_service_master_keys: {} # A key or a list for each NAME, written to NAME.master beside it.
rgap_service_check: [] # Validates a file that is named after these words.
rgap_service_check_wrapper: [] # A command that the check is run through.
