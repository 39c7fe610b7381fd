# A rig that fetches its trials over HTTP: see docs/reference/routes.md.
_target_: stimtrain.api.remote.RemoteRig
n_neurons: null # how many the rig stimulates and records; you must set it
host: 127.0.0.1 # the address to listen at; this one is reached from this computer only
port: 0 # 0 picks a free one
