app_name: stimtrain
header: Teach a plastic neural network a task by stimulation alone.
footer: Hydra's own flags are listed by --hydra-help.
template: |
  ${hydra.help.header}

    stimtrain task=ring seed=3      one run, stored under outputs/
    stimtrain task=classification task.dataset=iris tissue=mature estimator=twin
    stimtrain -m 'seed=range(10)'   a sweep; add hydra/launcher=joblib to use every core
    stimtrain resume=DIR            go on with a run that was stopped

  Choices, as group=option:

  $APP_CONFIG_GROUPS
  Keys, as key=value; null stands for the task's own value. Put a choice before --help to see its keys:

  $CONFIG
  ${hydra.help.footer}
