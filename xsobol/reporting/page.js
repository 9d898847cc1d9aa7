const MILLISECONDS_PER_FRAME = 500;

for (const player of document.querySelectorAll(".player")) {
  const frames = [...player.querySelectorAll("img")];
  const slider = player.querySelector("input");
  const button = player.querySelector("button");
  let timer = null;

  const show = (step) => {
    frames.forEach((frame, i) => { frame.hidden = i !== step; });
    slider.value = step;
    slider.setAttribute("aria-valuetext", frames[step].alt);
    player.querySelector("output").textContent = frames[step].alt;
  };
  const pause = () => {
    clearInterval(timer);
    timer = null;
    button.textContent = "Play";
  };
  const play = () => {
    const advance = () => show((slider.valueAsNumber + 1) % frames.length);
    timer = setInterval(advance, MILLISECONDS_PER_FRAME);
    button.textContent = "Pause";
  };

  slider.addEventListener("input", () => { pause(); show(slider.valueAsNumber); });
  button.addEventListener("click", () => (timer === null ? play() : pause()));
}
