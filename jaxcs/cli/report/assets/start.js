const plotlyReady = loadPlotly();

document.addEventListener("DOMContentLoaded", async () => {
  const data = JSON.parse(document.getElementById("data").textContent);
  const section = (id) => document.getElementById(id);
  await Promise.all([exploreGenes(section("genes"), data), data.people && explorePeople(section("people"), data)]);
  document.getElementById("waiting").remove();
});
