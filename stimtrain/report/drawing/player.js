// An animation holds all its frames, and shows those whose data-frame is the slider's value.
for (const player of document.querySelectorAll("[data-cycles]")) {
  const cycles = JSON.parse(player.dataset.cycles);
  const [button, slider, label] = player.querySelector(".controls").children;
  let timer = null;

  const show = (frame) => {
    slider.value = frame;
    label.textContent = `cycle ${cycles[frame]}`;
    for (const part of player.querySelectorAll("[data-frame]")) {
      part.classList.toggle("shown", Number(part.dataset.frame) === frame);
    }
  };
  const advance = () => show((Number(slider.value) + 1) % cycles.length);
  const play = (playing) => {
    clearInterval(timer);
    timer = playing ? setInterval(advance, 450) : null;
    button.textContent = playing ? "Pause" : "Play";
  };

  button.onclick = () => play(timer === null);
  slider.oninput = () => {
    play(false);
    show(Number(slider.value));
  };
}
