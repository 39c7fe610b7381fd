_target_: doubles.Drive
pause: 0.0
fail_at: null
