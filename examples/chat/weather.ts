const SKIES = ["sunny", "cloudy", "windy", "raining"];

/** Makes the weather up from the city's name, and takes about as long as a real service would. */
export async function getWeather({ city }: { city: string }): Promise<{ celsius: number; sky?: string }> {
  await scheduler.wait(800);
  const seed = [...city].reduce((sum, letter) => sum + letter.charCodeAt(0), 0);
  return { celsius: 12 + (seed % 15), sky: SKIES[seed % SKIES.length] };
}
