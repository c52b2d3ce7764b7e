(async () => {
  const data = JSON.parse(document.getElementById("data").textContent);
  await exploreGenes(document.getElementById("genes"), data);
  if (data.people) await explorePeople(document.getElementById("people"), data);
  document.getElementById("waiting").remove();
})();
